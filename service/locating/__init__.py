"""What runs behind `pdpdoa locate`."""
