"""Sample inputs."""
