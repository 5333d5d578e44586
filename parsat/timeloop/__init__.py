"""The time loop: step, measure, store, stop."""
