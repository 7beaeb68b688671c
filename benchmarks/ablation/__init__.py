"""What each statistical rule and each speed trick is worth, found by switching it off."""
