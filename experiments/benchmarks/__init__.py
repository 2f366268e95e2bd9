"""Speed, memory and safety, measured through the public API beside plain baselines."""
