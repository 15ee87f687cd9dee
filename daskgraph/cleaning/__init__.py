"""Find the ordinary flaws of real samples, such as cycles and spikes, and mend them if asked."""
