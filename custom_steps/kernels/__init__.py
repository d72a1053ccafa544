"""The mathematics: functions of arrays and an explicit random generator."""
