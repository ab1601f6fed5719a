"""The service behind `pdpdoa locate`: its inputs, its main loop and its outputs."""
