"""What a solved model is: its arrays, its options and its solution. No pandas."""
