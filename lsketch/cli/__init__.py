"""The commands of `lsketch`, and what they share."""
