"""Scripts that use the public interface only. Run them with `python -m` from the checkout."""
