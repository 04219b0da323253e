"""Indexes and files at URLs: publishing to a store, and the local cache of what is there."""
