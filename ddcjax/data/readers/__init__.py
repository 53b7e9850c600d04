"""From files and data frames to panels and matrices."""
