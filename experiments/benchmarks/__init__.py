"""Time, memory and device traffic, and the error of the approximations that buy them."""
