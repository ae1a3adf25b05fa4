"""What every room shares: values and their parameters, risks, and checks of arguments."""
