"""How a listing of claims is read: its file, its columns, its cells and its rows."""
