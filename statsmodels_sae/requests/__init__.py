"""What a user asks to predict, checked once, and the one path from there to the answer."""
