"""The optimum over policies with a memory, where conditions are hidden behind signals.

Each asset has a belief of its own, which depends on its signals since its last repair. With beliefs
as conditions, the instance is an ordinary one, but their list has no end. Of a finite list, two
ordinary instances are made, which bracket the optimum:

- **From below.** A belief that is not listed is split into listed ones whose mean it is. That is
  what an informant would do who tells a little more than the signals, and knowing more cannot hurt.
- **From above.** A policy cannot be told that, so it takes the nearest listed belief instead, and
  acts as is optimal for that. Its exact cost comes from an instance that follows the true
  condition beside every belief that is no longer exact.

The list grows, likeliest beliefs first, until the bracket is tight.
"""
