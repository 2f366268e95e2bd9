"""From a log file to arrays of states and inputs."""
