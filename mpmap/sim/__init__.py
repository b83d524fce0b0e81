"""Simulated observations: scans, focal planes, skies, noise and atmosphere."""
