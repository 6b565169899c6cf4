"""The input layer: files, frames, arrays and summaries become a validated `Data`."""
