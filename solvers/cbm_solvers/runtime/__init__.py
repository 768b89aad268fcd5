"""What is not our subject: threads, memory, the cache, storage, progress and vectors."""
