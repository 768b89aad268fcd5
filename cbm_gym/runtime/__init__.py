"""What is not our subject: compiling, array types, and writing files safely."""
