"""What is not our subject: JSON documents, optional extras, and versions."""
