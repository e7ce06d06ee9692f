"""Programs that run inside scheduler jobs, without AiiDA."""
