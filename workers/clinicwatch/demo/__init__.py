"""The parts of the demo: simulated clinics, a feed, a receiver of messages and the story."""
