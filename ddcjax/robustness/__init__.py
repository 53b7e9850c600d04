"""Every assumption in one table and one picture. In `ddcjax` this name is the function, not the package."""
