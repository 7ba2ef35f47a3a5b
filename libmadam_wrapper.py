"""libmadam's calls under the name that TOAST imports."""
