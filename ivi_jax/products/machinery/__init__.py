"""What products share, and users never hold: knock-outs, exercise rules, controls."""
