"""What a contract, or any risk, should cost."""
