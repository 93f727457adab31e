"""Calls a switch with a client that is generated from its OpenAPI document."""
