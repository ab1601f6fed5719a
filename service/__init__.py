"""The daemon and its client. Only `pdpdoa.service.client` is public."""
