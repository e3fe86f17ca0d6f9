"""The statistical model: its data, its families, and the penalised system."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach(__name__, ["families"])  # for `igs_jax.families`
