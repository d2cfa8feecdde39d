"""From files and frames to one table of losses."""
