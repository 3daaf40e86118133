"""The jobs that start a study's simulator: a campaign, and single runs."""
