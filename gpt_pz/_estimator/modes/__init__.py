"""Low modes: finding, choosing and replaying them, and the identities that take them out."""
