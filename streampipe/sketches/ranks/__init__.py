"""What a rank means, bounds on ranks, and `GreenwaldKhanna`, which is built on them."""
