"""How far an answer is from the true one."""
