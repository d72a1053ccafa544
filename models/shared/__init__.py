"""What several models need. Nothing here knows any one of them."""
