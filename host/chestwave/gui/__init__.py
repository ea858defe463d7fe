"""The Qt window, which runs in a child process, and the view state that it shares with the terminal."""
