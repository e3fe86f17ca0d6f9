"""Learn the penalty: the loss, its minimisation, and the rounds that give it normal data."""
