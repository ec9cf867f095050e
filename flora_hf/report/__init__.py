"""From a sweep's results to tables and plots."""
