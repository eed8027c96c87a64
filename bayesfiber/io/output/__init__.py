"""Write files and folders so that they are whole or absent."""
