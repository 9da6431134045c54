"""Cox regression behind `models.cox`: its risk sets, partial likelihood, dropped groups and survival curves."""
