"""The methods and the theorem of other authors, each as its paper states it."""
