"""Arrays on disk: read in part (`stored`), seen as matrices (`matrices`), found among others (`choose`)."""
