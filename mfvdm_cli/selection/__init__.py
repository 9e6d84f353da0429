"""Choosing among classified picks: those that show a known molecule, and an even spread of views.

`judging.py` holds the course of `select --reference`, and `balance.py` that of `select --balance`. Both are
explained in docs/select.md.
"""
