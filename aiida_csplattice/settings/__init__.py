"""What a user can set for a campaign."""
