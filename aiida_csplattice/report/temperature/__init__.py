"""The figures of the results at finite temperature."""
