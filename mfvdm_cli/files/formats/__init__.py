"""STAR and MRC as plain formats, whatever they hold."""
