"""The experiments of Abi Jaber (arXiv:2412.11264), and a few beyond it."""
