"""The three ways to find signals: in a band's windows, in a band's bursts, and anywhere in the stream by the scan."""
