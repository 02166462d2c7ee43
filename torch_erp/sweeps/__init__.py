"""Many fits at once: folds, planning, running, results, tuning and statistics."""
