"""Text, HTML and files. Labels come from users, so each outlet makes them inert."""
