"""What every layer needs: errors, settings fields, seeds, limits and stored files."""
