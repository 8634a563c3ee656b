"""Subjects that are followed through time, such as patients, machines and trials."""
