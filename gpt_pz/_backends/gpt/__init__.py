"""The backend for GPT's lattices and operators. Its modules import GPT, so load them late."""
