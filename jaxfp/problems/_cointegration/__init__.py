"""The cointegrated VAR with linear restrictions: Doornik (2018), §§2–5."""
