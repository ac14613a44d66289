"""Where samples come from. Only the address that the user gives is ever contacted."""
