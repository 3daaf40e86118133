"""The steps that jobs are made of. Each takes and gives frozen records, and keeps its work in the store.

An entry is named for what it was computed from, so a job that runs again on the same store repeats nothing.
"""
