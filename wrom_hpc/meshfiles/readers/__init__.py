"""A reader for each format. It fills a `Contents`, and checks only its own syntax."""
