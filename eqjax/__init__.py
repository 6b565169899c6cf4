"""Do these groups share a covariance structure?"""
