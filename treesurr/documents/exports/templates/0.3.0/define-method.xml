<!-- Fingerprint: $fingerprint -->
<!-- Paste this among the MethodDef elements of define.xml, and give its OID as the MethodOID
     of the score's ItemRef. -->
<MethodDef xmlns="http://www.cdisc.org/ns/odm/v1.3" OID="MT.SCORE.$short"
           Name="Surrogate endpoint $short" Type="Computation">
  <Description>
    <TranslatedText xml:lang="en">$description</TranslatedText>
  </Description>
  <FormalExpression Context="SAS">
$sas  </FormalExpression>
  <FormalExpression Context="R">
$r  </FormalExpression>
</MethodDef>
